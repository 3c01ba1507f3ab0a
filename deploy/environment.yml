# From the top of the repository:
#
#   conda env create --file deploy/environment.yml
name: distcde
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python>=3.11
  - pip
  # The compiled libraries come from conda-forge.
  - h5py
  - matplotlib-base
  - numba
  - numpy
  - pandas
  - pyarrow
  - scikit-learn
  - scipy
  # distcde comes from this clone, with whatever else it needs. mpi4py from pip uses the site's own MPI.
  - pip:
      - ..[hpc,mpi,gateway]
      - bokeh
