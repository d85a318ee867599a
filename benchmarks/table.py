"""Prints each figure beside its target, as a row of a Markdown table."""


def heading() -> None:
    print("| measure | figure | target | met |\n| --- | --- | --- | --- |", flush=True)


def row(measure: str, figure: str, target: str = "", met: bool | None = None) -> None:
    verdict = {True: "yes", False: "**no**", None: ""}[met]
    print(f"| {measure} | {figure} | {target} | {verdict} |", flush=True)
