site_name: jaxfit
nav:
  - Overview: index.md
  - Spectra: spectra.md
  - Kinetics: kinetics.md
  - A plate: plate.md
  - Lifetimes: lifetimes.md
  - Fits without starts: no-starts.md
  - Coming from SciPy: from-scipy.md
  - Coming from lmfit: from-lmfit.md
  - Data, options and results: api.md
  - Shared, tied and derived parameters: global-fits.md
  - Bounds and hard curves: bounds.md
  - Uncertainty: uncertainty.md
  - Rich and sparse series: stars.md
  - Tables and files: tables.md
  - Command line: command-line.md
  - Choosing a step rule: step-rules.md
  - Scaling out: scaling.md
  - The method: method.md
  - Benchmarks: benchmarks.md
  - Reference: reference.md
  - Architecture: architecture.md
validation:
  anchors: warn
  omitted_files: warn
