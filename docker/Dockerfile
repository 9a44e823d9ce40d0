# In the root of the checkout:
#   docker build -f docker/Dockerfile -t vemx .
#   docker run --rm -it --shm-size=1g -p 127.0.0.1:8888:8888 vemx
FROM debian:12.11-slim

ENV CONDA_PREFIX=/opt/vemx
ENV PATH=/opt/vemx/bin:/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin
ENV LANG=C.UTF-8
ENV OMP_NUM_THREADS=1
# A container often has fewer cores than it sees, and MPICH waits by spinning.
ENV MPIR_CVAR_CH4_PROGRESS_THROTTLE=1
ENV MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT=128
# Outside the home folder, so that they serve any --user.
ENV XDG_CACHE_HOME=/var/cache/vemx
ENV NUMBA_CACHE_DIR=/var/cache/vemx/numba
# numba's cache is keyed on the CPU. This name is the same on every machine.
ENV NUMBA_CPU_NAME=generic

COPY . /tmp/vemx
RUN bash /tmp/vemx/docker/install.sh && rm -rf /tmp/vemx

USER vemx
WORKDIR /home/vemx/demos
EXPOSE 8888
CMD ["jupyter", "lab", "--ip=0.0.0.0", "--port=8888", "--no-browser"]
