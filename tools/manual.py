"""MkDocs hooks: run the manual's examples, show their output, and typeset its equations."""

from __future__ import annotations

import base64
import contextlib
import io
import re
import tempfile
from typing import Any

import matplotlib.pyplot as plt
from latex2mathml.converter import convert
from pymor.core.logger import set_log_levels

import uadi_rs as ua

_BLOCK = re.compile(r"```(python|math)\n(.*?)```", re.DOTALL)


def _pictures() -> str:
    """The figures that are open, which it closes."""
    images = []
    for number in plt.get_fignums():
        image = io.BytesIO()
        plt.figure(number).savefig(image, format="png", dpi=90)
        data = base64.b64encode(image.getvalue()).decode()
        images.append(
            f'\n\n<img alt="The figure that this code draws" src="data:image/png;base64,{data}">'
        )
    plt.close("all")
    return "".join(images)


def on_page_markdown(markdown: str, page: Any, **_: Any) -> str:
    names: dict[str, Any] = {}

    def rendered(block: re.Match[str]) -> str:
        if block[1] == "math":
            equation = convert(block[2], display="block")
            return f'<div style="font-size: 120%; margin: 1em 0">{equation}</div>'
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(compile(block[2], page.file.src_uri, "exec"), names)
        output = (
            f'\n\n```text title="Output"\n{printed.getvalue()}```' if printed.getvalue() else ""
        )
        return block[0] + output + _pictures()

    plt.switch_backend("agg")
    set_log_levels({"pymor": "WARN"})
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        # The examples that read a file expect this one.
        ua.save(ua.models.diffusion(20, 2, 10), "model.mat")
        return _BLOCK.sub(rendered, markdown)
