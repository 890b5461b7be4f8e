format: jb-book
root: book/index
parts:
  - caption: Five studies
    numbered: 1
    chapters:
      - glob: notebooks/*
  - caption: Going further
    numbered: 1
    chapters:
      - glob: notebooks/further/*
  - caption: Reference
    chapters:
      - file: book/printed-against-computed
      - file: book/glossary
      - file: book/bibliography
      - file: book/api
  - caption: Manual
    chapters:
      - glob: docs/*
