"""`python -m hil`, but a run's report gets no plots, which take a second."""

import os

if __name__ == "__main__":
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # as `main` does, before NumPy is imported
    from hil.analysis.report import of_run
    from hil.cli import app

    of_run.add_plots = lambda *_: None
    app.main()
