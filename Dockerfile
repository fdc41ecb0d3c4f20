FROM --platform=$BUILDPLATFORM golang:1.26 AS build
ENV GOWORK=off
WORKDIR /src
COPY go.mod go.sum ./
RUN go mod download
COPY . .
ARG TARGETOS TARGETARCH VERSION
RUN GOOS=$TARGETOS GOARCH=$TARGETARCH make build VERSION=$VERSION && mkdir /empty

FROM scratch
COPY --from=build /etc/ssl/certs/ca-certificates.crt /etc/ssl/certs/
COPY --from=build /src/bin/ringback /ringback
COPY --from=build --chown=65532:65532 /empty /data
COPY --from=build --chown=65532:65532 /empty /tmp
USER 65532:65532
ENV RINGBACK_DATA_DIR=/data
EXPOSE 7410 7411 7419
ENTRYPOINT ["/ringback"]
CMD ["up", "--grpc-addr=0.0.0.0:7410", "--http-addr=0.0.0.0:7411", "--ops-addr=0.0.0.0:7419"]
