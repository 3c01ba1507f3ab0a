# One image for the client, the scheduler and the workers. From the top of the repository:
#
#   docker build --file deploy/Dockerfile --tag distcde:0.2.0 .
ARG BASE=python:3.11-slim
FROM ${BASE}

# Add what your data needs, such as s3fs or gcsfs. Bokeh draws Dask's dashboard.
ARG PACKAGES="bokeh"
COPY pyproject.toml README.md LICENSE /opt/distcde/
COPY distcde /opt/distcde/distcde
RUN python -m pip install --no-cache-dir "/opt/distcde[gateway]" ${PACKAGES} \
    && useradd --create-home --uid 1000 analyst

ENV OMP_NUM_THREADS=1 \
    MKL_NUM_THREADS=1 \
    OPENBLAS_NUM_THREADS=1 \
    NUMBA_CACHE_DIR=/tmp/numba \
    MPLCONFIGDIR=/tmp/matplotlib
USER 1000
WORKDIR /home/analyst
CMD ["distcde", "--help"]
