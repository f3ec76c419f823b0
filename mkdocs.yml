site_name: jaxfit
nav:
  - Overview: index.md
  - The method: method.md
  - API: api.md
  - Uncertainty: uncertainty.md
  - Rich and sparse series: stars.md
  - Command line: command-line.md
  - Choosing a step rule: step-rules.md
  - Coming from SciPy: from-scipy.md
  - Shared, tied and derived parameters: global-fits.md
  - Bounds and hard curves: bounds.md
  - Tables and files: tables.md
  - Scaling out: scaling.md
  - Benchmarks: benchmarks.md
  - Architecture: architecture.md
validation:
  anchors: warn
  omitted_files: warn
