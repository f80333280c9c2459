import gc


def pytest_collection_finish():
    """Spare the collector the imported libraries; it runs often while numba compiles."""
    gc.freeze()
