from pathlib import Path

LOGS = Path(__file__).parent / "logs"
