site_name: ppdist
site_description: Wall-to-wall maps with honest uncertainty, from field plots and covariate rasters
strict: true
use_directory_urls: false
exclude_docs: |
  notebooks/landscape.py
  notebooks/output/
  __pycache__/
hooks: [manual/hooks.py]
extra_css: [site.css]

theme:
  name: material
  font: false
  palette: {primary: teal}
  icon: {logo: material/pine-tree}
  features: [content.code.copy, navigation.footer, navigation.sections, navigation.top]

plugins:
  - search
  - mkdocs-jupyter:
      include: ["*.ipynb"]
      include_source: true
      custom_mathjax_url: "data:,"  # the notebooks have no formulas, so no page needs another host

markdown_extensions:
  - tables
  - toc: {permalink: true}
  - pymdownx.highlight
  - pymdownx.superfences

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

nav:
  - Start:
      - Overview: index.md
      - tutorial.md
      - which-model.md
      - warnings.md
  - Recipes:
      - Biomass with zeros: recipes/zeros.md
      - Forest types: recipes/forest-types.md
      - Many species: recipes/many-species.md
      - Change: recipes/change.md
      - A survey index: recipes/survey-index.md
      - Small-area totals: recipes/small-areas.md
      - Confidential plots: recipes/confidential.md
      - A billion pixels: recipes/large-maps.md
      - A STAC catalogue: recipes/stac.md
      - QGIS and R: recipes/qgis-and-r.md
  - Notebooks:
      - notebooks/1-first-map.ipynb
      - notebooks/2-real-data.ipynb
      - notebooks/3-forest-types.ipynb
      - notebooks/4-species-and-districts.ipynb
      - notebooks/5-cluster-job.ipynb
  - Coming from:
      - A random forest: random-forest.md
      - sdmTMB: sdmtmb.md
      - spBayes: spbayes.md
  - Models:
      - auto.md
      - Processes, formulas and priors: models.md
      - Families: families.md
      - surveys.md
      - Several outcomes: outcomes.md
      - time.md
      - adaptive-knots.md
      - methods.md
  - Inputs and results:
      - inputs.md
      - outputs.md
      - totals.md
      - survey-estimates.md
      - Effects and applicability: effects.md
      - new-plots.md
      - Validation and the report: assessing.md
      - Clusters and buckets: clusters.md
      - deployment.md
  - Reference:
      - reference/python.md
      - reference/commands.md
      - reference/job-files.md
      - reference/formats.md
      - reference/glossary.md
  - Behind it:
      - how-it-works.md
      - performance.md
      - calibration.md
      - papers.md
      - contributing.md
      - architecture.md
      - benchmarks.md
