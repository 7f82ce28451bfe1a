# A gateway and an S3 server on one machine, for trying Cloak. See docs/deploy.md.
name: cloak

services:
  s3:
    image: ${MINIO_IMAGE:-quay.io/minio/minio:RELEASE.2025-01-20T14-49-07Z}
    # A folder in MinIO's data is a bucket.
    entrypoint: [sh, -c, mkdir -p /data/cloak && exec minio server /data]
    environment:
      # This server publishes no port, so only the gateway can use these.
      MINIO_ROOT_USER: &user cloak
      MINIO_ROOT_PASSWORD: &password cloak-compose
      MINIO_BROWSER: "off"
      MINIO_UPDATE: "off"
    volumes: [bucket:/data]
    restart: unless-stopped

  gateway:
    build: .
    entrypoint: [compose-start]
    depends_on: [s3]
    environment:
      AWS_ACCESS_KEY_ID: *user
      AWS_SECRET_ACCESS_KEY: *password
      AWS_EC2_METADATA_DISABLED: "true"
      AWS_ENDPOINT_URL: http://s3:9000
      AWS_REGION: us-east-1
      CLOAK_CAPACITY: 256MiB
      CLOAK_KEY_FILE: cloak.key
      CLOAK_LISTEN: 0.0.0.0:8080
      CLOAK_STORE: s3://cloak/store
      CLOAK_TOKEN_FILE: tokens
    ports: [127.0.0.1:8080:8080]
    volumes: [state:/var/lib/cloak]
    # This also covers a first start that comes before the S3 server is ready.
    restart: unless-stopped
    stop_grace_period: 15m
    read_only: true
    cap_drop: [ALL]
    security_opt: [no-new-privileges:true]

volumes:
  bucket:
  state:
