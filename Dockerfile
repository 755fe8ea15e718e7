FROM python:3.11-slim-bookworm

# The GPU build of PyTorch also runs on a CPU. For a smaller image: --build-arg TORCH=cpu
ARG TORCH=gpu
ARG TORCH_INDEX=
COPY . /src
RUN cd /src && PIP_NO_CACHE_DIR=1 sh resources/install.sh python3 /opt/bmcr . && rm -rf /src

ENV PATH=/opt/bmcr/bin:$PATH MPLCONFIGDIR=/tmp/matplotlib
ENTRYPOINT ["bmcr-app"]
