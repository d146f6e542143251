"""Coverage-guided fuzzing of the board's parsers: python benchmarks/fuzz.py frame|mqtt|serial [SECONDS]

Needs the `bench` extra. The corpus, and any input that fails, go to out/fuzz/TARGET.
"""

import sys
from pathlib import Path

import atheris

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
with atheris.instrument_imports(include=["safepulse_device"]):
    from support.fuzz_targets import TARGETS

if __name__ == "__main__":
    name, seconds = sys.argv[1], [*sys.argv[2:], "600"][0]
    feed, seeds = TARGETS[name]
    corpus = Path("out", "fuzz", name, "corpus")
    corpus.mkdir(parents=True, exist_ok=True)
    for number, seed in enumerate(seeds()):
        (corpus / f"seed-{number}").write_bytes(seed)
    flags = [
        f"-max_total_time={seconds}",
        "-max_len=700",
        "-timeout=20",
        f"-artifact_prefix={corpus.parent}/",
    ]
    atheris.Setup([sys.argv[0], str(corpus), *flags], feed)
    atheris.Fuzz()
