locals {
  infra  = "${path.module}/../infra"
  binary = coalesce(var.binary, "${path.module}/../target/release/cloak")

  # The version in Amazon Linux 2023.
  image_glibc = "2.34"
}

# At plan time, so that a binary which cannot run never replaces a gateway that does.
data "external" "binary" {
  program = ["bash", "${local.infra}/inspect-binary.sh", local.binary, local.image_glibc]

  lifecycle {
    postcondition {
      condition     = self.result.problem == ""
      error_message = "${local.binary} ${self.result.problem}."
    }
  }
}

locals {
  architecture  = data.external.binary.result.architecture
  binary_sha256 = data.external.binary.result.sha256
}

resource "aws_s3_object" "binary" {
  bucket = aws_s3_bucket_policy.this["files"].bucket
  key    = "bin/${local.binary_sha256}/cloak"
  source = local.binary
}

data "aws_ami" "linux" {
  owners      = ["amazon"]
  most_recent = true

  filter {
    name   = "name"
    values = ["al2023-ami-2023.*-${local.architecture}"]
  }
}
