site_name: jaxfit
nav:
  - A first fit: index.md
  - Jobs:
      - Spectra: spectra.md
      - A plate: plate.md
      - Kinetics: kinetics.md
      - Lifetimes: lifetimes.md
      - Rich and sparse series: stars.md
      - Fits without starts: no-starts.md
      - Shared, tied and derived parameters: global-fits.md
      - Coming from SciPy: from-scipy.md
      - Coming from lmfit: from-lmfit.md
      - Fits inside JAX: inside-jax.md
      - Comparing step rules: step-rules.md
  - How it works:
      - The method: method.md
      - Bounds and hard curves: bounds.md
      - Uncertainty: uncertainty.md
      - Scaling out: scaling.md
      - Benchmarks: benchmarks.md
      - Architecture: architecture.md
  - Reference:
      - Data, options and results: api.md
      - Tables and files: tables.md
      - Command line: command-line.md
      - Every public name: reference.md
validation:
  anchors: warn
  omitted_files: warn
