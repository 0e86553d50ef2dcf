FROM python:3.11-slim

RUN apt-get update \
    && apt-get install -y --no-install-recommends libosmesa6 \
    && rm -rf /var/lib/apt/lists/*

COPY . /opt/epi-lightning
RUN PIP_NO_CACHE_DIR=1 /opt/epi-lightning/scripts/install.sh /opt/venv '/opt/epi-lightning[onnx,video]'

ENV PATH=/opt/venv/bin:$PATH MUJOCO_GL=osmesa
WORKDIR /data
ENTRYPOINT ["python", "-m", "epi_lightning"]
CMD ["fit", "--config", "mujoco_ant"]
