# One public subnet and no NAT. S3 traffic takes the free gateway endpoints; only SSM and the
# gateway's own clients use the internet gateway.

data "aws_ec2_instance_type_offerings" "zones" {
  for_each      = toset(values(local.machines))
  location_type = "availability-zone-id"

  filter {
    name   = "instance-type"
    values = [each.key]
  }
}

locals {
  zones = sort(setintersection([for offer in data.aws_ec2_instance_type_offerings.zones : offer.locations]...))
  zone  = try(coalesce(var.zone_id, one(slice(local.zones, 0, 1))), null)

  subnet = "10.77.0.0/24"
  # Fixed, so that a replaced machine keeps its address, and the certificate stays valid.
  address = {
    gateway = cidrhost(local.subnet, 10)
    client  = cidrhost(local.subnet, 11)
    node    = cidrhost(local.subnet, 12)
  }
  api_ports = { rest = 8443, s3 = 9443 }
  node_port = 7070
}

resource "aws_vpc" "this" {
  cidr_block           = local.subnet
  enable_dns_hostnames = true
  tags                 = { Name = var.name }
}

resource "aws_subnet" "this" {
  vpc_id               = aws_vpc.this.id
  cidr_block           = local.subnet
  availability_zone_id = local.zone

  map_public_ip_on_launch = true

  lifecycle {
    precondition {
      condition     = try(contains(local.zones, local.zone), false)
      error_message = "Choose other instance types or another zone_id. The zones that offer all these types: [${join(", ", local.zones)}]."
    }
  }
}

resource "aws_internet_gateway" "this" {
  vpc_id = aws_vpc.this.id
}

resource "aws_route_table" "this" {
  vpc_id = aws_vpc.this.id
}

resource "aws_route" "internet" {
  route_table_id         = aws_route_table.this.id
  destination_cidr_block = "0.0.0.0/0"
  gateway_id             = aws_internet_gateway.this.id
}

resource "aws_route_table_association" "this" {
  route_table_id = aws_route_table.this.id
  subnet_id      = aws_subnet.this.id
}

resource "aws_vpc_endpoint" "s3" {
  for_each          = toset(local.express ? ["s3", "s3express"] : ["s3"])
  vpc_id            = aws_vpc.this.id
  service_name      = "com.amazonaws.${var.region}.${each.key}"
  vpc_endpoint_type = "Gateway"
  route_table_ids   = [aws_route_table.this.id]
}

resource "aws_eip" "gateway" {
  domain = "vpc"
  tags   = { Name = "${var.name}-gateway" }
}

resource "aws_eip_association" "gateway" {
  allocation_id = aws_eip.gateway.id
  instance_id   = aws_instance.machine["gateway"].id
}
