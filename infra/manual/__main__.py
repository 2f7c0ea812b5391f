"""Writes the generated pages into docs/reference. `make docs` runs this."""

from infra.manual.pages import generated_pages

for path, text in generated_pages().items():
    path.write_text(text, encoding="utf-8")
