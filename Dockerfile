FROM python:3.11-slim

COPY . /source
# The tested versions, or else, where a mirror lacks one of them, any that pyproject.toml allows.
RUN (pip install --no-cache-dir --constraint /source/constraints.txt '/source[mqtt]' \
    || pip install --no-cache-dir '/source[mqtt]' \
    || (echo 'Warning: this image will lack MQTT.' && pip install --no-cache-dir /source)) \
    && rm -rf /source

# A named volume takes its owner from the image, so the demo's mount points must exist here.
RUN useradd --uid 10001 --create-home dmac \
    && mkdir -p -m 700 /street /system/coordinator $(seq -f /system/agents/mg%02g 14) \
    && chown -R dmac /street /system
USER 10001
ENTRYPOINT ["dmac"]
