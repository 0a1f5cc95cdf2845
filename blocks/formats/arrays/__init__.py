"""Files that hold arrays: NumPy, MATLAB and HDF5."""

__all__: list[str] = []
