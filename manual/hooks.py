"""What MkDocs must do so that one Markdown text serves both the site and the repository."""

import re


def on_page_markdown(markdown, **_):
    """In a table, GitHub needs a backslash before a bar inside code, where Python-Markdown would show it."""

    def unescaped(row):
        return re.sub(r"`[^`]*`", lambda code: code[0].replace(r"\|", "|"), row[0])

    return re.sub(r"^\|.*$", unescaped, markdown, flags=re.MULTILINE)
