import pandas as pd

SEED = 2026


def show(title, rows, formats):
    """Print rows (a dict of dicts, or a frame) as a Markdown table."""
    frame = rows if isinstance(rows, pd.DataFrame) else pd.DataFrame(rows).T
    print(f"\n{title}\n")
    print("| | " + " | ".join(formats) + " |\n|" + " --- |" * (len(formats) + 1))
    for label, row in frame.iterrows():
        name = ", ".join(map(str, label)) if isinstance(label, tuple) else label
        cells = [format(row[column], style) for column, style in formats.items()]
        print(f"| {name} | " + " | ".join(cells) + " |", flush=True)


def show_events(name, study):
    counts = study.events.groupby(["estimator", "kind"])["draw"].nunique()
    print(
        f"{name}: {len(study.failures)} failures; draws with events: {counts.to_dict()}", flush=True
    )
