"""Options, each declared once for Python, the command line and job files. Nothing here imports a heavy library."""
