import subprocess
import sys


def ppdist(*arguments, code=0, **options):
    """Run the command as a user would."""
    command = [sys.executable, "-m", "ppdist", *map(str, arguments)]
    result = subprocess.run(command, capture_output=True, encoding="utf-8", timeout=600, **options)
    assert result.returncode == code, result.stderr
    assert "Traceback" not in result.stderr
    return result
