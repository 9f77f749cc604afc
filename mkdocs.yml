site_name: coughnet
site_description: Train cough classifiers, validate them leave-one-patient-out, and count coughs in whole nights
theme:
  name: readthedocs
  highlightjs: false  # It would be fetched from another site.
extra_css: [tables.css]
exclude_docs: "*.py*"
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
nav:
  - index.md
  - Tutorials:
      - tutorials/cohort.md
      - tutorials/detector.md
      - tutorials/finetune.md
      - tutorials/study.md
  - Guides:
      - data.md
      - validation.md
      - models.md
      - detector.md
      - personalization.md
      - counting.md
      - study.md
      - review.md
      - deployment.md
      - python.md
      - lightning.md
      - scaling.md
  - Evidence:
      - figures.md
      - model-card.md
      - papers.md
  - Reference:
      - commands.md
      - settings.md
      - api.md
