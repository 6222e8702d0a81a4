# CPU:       docker build -t epinet .
# Tesla P4:  docker build -t epinet --build-arg TORCH_WHEELS=cu126 .
FROM python:3.11-slim

# Only the CUDA 12.6 wheels still run on Pascal cards.
ARG TORCH_WHEELS=cpu
ENV PIP_NO_CACHE_DIR=1 PIP_ROOT_USER_ACTION=ignore

COPY constraints.txt /src/
RUN pip install --index-url "https://download.pytorch.org/whl/${TORCH_WHEELS}" "$(grep '^torch==' /src/constraints.txt)"

COPY pyproject.toml README.md /src/
COPY conf /src/conf
COPY epinet /src/epinet
RUN pip install --constraint /src/constraints.txt '/src[mne,onnx]' \
    && useradd --create-home --uid 1000 epinet \
    && install -d -o epinet /work

USER epinet
WORKDIR /work
ENTRYPOINT ["epinet"]
CMD ["--help"]
