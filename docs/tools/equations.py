"""A hook of MkDocs that turns equations into MathML, so that the site needs no script from elsewhere."""

import html
import re

from latex2mathml.converter import convert


def on_page_content(content, **_):
    def rendered(found):
        tag, tex = found[1], html.unescape(found[2])
        return f'<{tag} class="equation">{convert(tex, display="block" if tag == "div" else "inline")}</{tag}>'

    return re.sub(r'<(div|span) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', rendered, content, flags=re.DOTALL)
