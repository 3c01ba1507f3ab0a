"""Results as xarray Datasets: their variables, accessor, storage and presentation."""
