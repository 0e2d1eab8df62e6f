"""The paper's five result figures, as the study files beside this one."""

from pathlib import Path

STUDIES = {name: Path(__file__).with_name(f"{name}.toml") for name in ("iterations", "harvest", "grid-cap", "users")}
