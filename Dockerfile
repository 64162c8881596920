# Targets: cpu (the default), gpu and locust. A base needs Python 3.11 or later with venv, and apt.
ARG CPU_BASE=python:3.12-slim-bookworm
# onnxruntime-gpu 1.32 needs CUDA 13.0 and cuDNN 9.
ARG GPU_BASE=nvidia/cuda:13.0.2-cudnn-runtime-ubuntu24.04
ARG ONNXRUNTIME_VERSION=1.32.0

FROM scratch AS source
COPY pyproject.toml README.md /
COPY kernels /kernels
COPY service /service
COPY training /training
COPY models /models

# Each wheel is compiled on the base that runs it, for that base's Python and C library.
FROM ${CPU_BASE} AS cpu-wheel
# Debian and Ubuntu keep only the newest version of a package, so a pin would soon fail to install.
# hadolint ignore=DL3008
RUN apt-get update \
    && apt-get install --yes --no-install-recommends g++ \
    && if [ "$(command -v python3)" = /usr/bin/python3 ]; then \
        apt-get install --yes --no-install-recommends python3-dev; fi \
    && rm -rf /var/lib/apt/lists/*
COPY --from=source / /src
# wheel.cmake makes a failed compilation an error, and not a wheel without kernels.
RUN python3 -m venv /build \
    && /build/bin/pip wheel --no-cache-dir --no-deps --config-settings wheel.cmake=true \
        --wheel-dir /dist /src
COPY deploy/requirements.txt /dist/

FROM ${CPU_BASE} AS cpu-environment
ARG ONNXRUNTIME_VERSION
COPY --from=cpu-wheel /dist /dist
RUN python3 -m venv /opt/beamscore \
    && /opt/beamscore/bin/pip install --no-cache-dir --no-deps -r /dist/requirements.txt \
        "onnxruntime==${ONNXRUNTIME_VERSION}" /dist/*.whl \
    && /opt/beamscore/bin/pip check

FROM ${GPU_BASE} AS gpu-python
# hadolint ignore=DL3008
RUN apt-get update \
    && apt-get install --yes --no-install-recommends python3 python3-venv \
    && rm -rf /var/lib/apt/lists/*

FROM gpu-python AS gpu-wheel
# hadolint ignore=DL3008
RUN apt-get update \
    && apt-get install --yes --no-install-recommends g++ python3-dev \
    && rm -rf /var/lib/apt/lists/*
COPY --from=source / /src
RUN python3 -m venv /build \
    && /build/bin/pip wheel --no-cache-dir --no-deps --config-settings wheel.cmake=true \
        --wheel-dir /dist /src
COPY deploy/requirements.txt /dist/

FROM gpu-python AS gpu-environment
ARG ONNXRUNTIME_VERSION
COPY --from=gpu-wheel /dist /dist
# --no-deps keeps out the CPU's onnxruntime, beside which CUDA would disappear.
RUN python3 -m venv /opt/beamscore \
    && /opt/beamscore/bin/pip install --no-cache-dir --no-deps -r /dist/requirements.txt \
        "onnxruntime-gpu==${ONNXRUNTIME_VERSION}" /dist/*.whl

FROM gpu-python AS gpu
COPY --from=gpu-environment /opt/beamscore /opt/beamscore
COPY deploy/healthcheck.py /opt/
ENV PATH=/opt/beamscore/bin:$PATH BEAMSCORE_HOST=0.0.0.0 BEAMSCORE_DEVICE=cuda
USER 10001:10001
EXPOSE 8000
HEALTHCHECK --interval=10s --timeout=5s --start-period=120s CMD ["python3", "/opt/healthcheck.py"]
ENTRYPOINT ["beamscore"]
CMD ["serve"]

FROM cpu-environment AS locust
RUN /opt/beamscore/bin/pip install --no-cache-dir locust==2.48.0
COPY load_tests/locustfile.py /opt/
USER 10001:10001
ENTRYPOINT ["/opt/beamscore/bin/locust", "--locustfile", "/opt/locustfile.py"]

FROM ${CPU_BASE} AS cpu
COPY --from=cpu-environment /opt/beamscore /opt/beamscore
COPY deploy/healthcheck.py /opt/
ENV PATH=/opt/beamscore/bin:$PATH BEAMSCORE_HOST=0.0.0.0
USER 10001:10001
EXPOSE 8000
HEALTHCHECK --interval=10s --timeout=5s --start-period=30s CMD ["python3", "/opt/healthcheck.py"]
ENTRYPOINT ["beamscore"]
CMD ["serve"]
