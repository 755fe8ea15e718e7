# antspyx has no wheel for Linux on Arm, so a Mac with Apple silicon emulates this platform.
# hadolint ignore=DL3029
FROM --platform=linux/amd64 debian:bookworm-20250520-slim

# The GPU build of PyTorch brings CUDA with it, and also runs on a CPU. For a smaller image: --build-arg TORCH=cpu
ARG TORCH=gpu
ARG TORCH_INDEX=
ARG VENV=/opt/bmcr
ARG PIP_NO_CACHE_DIR=1
WORKDIR /src

# What changes least comes first, so that new source rebuilds only the last layer.
RUN --mount=type=bind,source=resources/install.sh,target=/src/install.sh \
    sh install.sh debian mrtrix3 && rm -rf /var/lib/apt/lists/*
RUN --mount=type=bind,source=resources/install.sh,target=/src/install.sh \
    --mount=type=bind,source=pyproject.toml,target=/src/pyproject.toml \
    --mount=type=bind,source=requirements.lock,target=/src/requirements.lock \
    sh install.sh libraries
RUN --mount=type=bind,target=/src sh resources/install.sh app

ENV PATH=/opt/bmcr/bin:$PATH LANG=C.UTF-8 NVIDIA_DRIVER_CAPABILITIES=compute,utility
WORKDIR /tmp
ENTRYPOINT ["bmcr-app"]
