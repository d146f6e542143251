site_name: safepulse
site_description: Thermostat firmware and a fleet emulator that turn one-way broadcasts into clean power pulses
site_dir: out/docs
exclude_docs: |
  *.py
  __pycache__/
strict: true  # a broken link or anchor, or a page that is left out of `nav`, fails the build
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
theme:
  name: material
  font: false  # the pages load nothing from elsewhere
  features: [navigation.sections, navigation.footer, content.code.copy, search.highlight]
plugins: [search]
hooks: [docs/lists.py]
markdown_extensions:
  - tables
  - sane_lists
  - pymdownx.superfences
  - toc: {permalink: true}
nav:
  - Getting started:
      - index.md
      - start/glossary.md
      - start/upgrading.md
  - Study a fleet:
      - study/fleets.md
      - study/planning.md
      - study/prices.md
      - study/regulation.md
      - study/estimation.md
      - study/python.md
  - Operate a fleet:
      - operate/live.md
      - operate/operator.md
      - operate/dispatch.md
      - operate/steering.md
      - operate/openadr.md
      - operate/delivered.md
  - Build a thermostat:
      - build/install.md
      - build/desk.md
      - build/parts.md
      - build/flash.md
      - build/hil.md
      - build/network.md
      - build/home-assistant.md
  - Explanation:
      - explanation/protocols.md
      - explanation/protection.md
      - explanation/schedules.md
      - explanation/safety.md
      - explanation/validation.md
      - explanation/performance.md
      - explanation/architecture.md
  - Reference:
      - reference/commands.md
      - reference/api.md
      - reference/scenario.md
      - reference/tables.md
      - reference/results.md
      - reference/firmware.md
      - reference/frame.md
      - reference/serial.md
      - reference/dispatcher.md
      - reference/openadr.md
