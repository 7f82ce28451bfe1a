# Nothing listens for SSH: a shell comes through SSM, whose agent connects outwards.

locals {
  links = var.benchmark ? {
    rest = { from = "client", to = "gateway", port = local.api_ports.rest }
    s3   = { from = "client", to = "gateway", port = local.api_ports.s3 }
    node = { from = "gateway", to = "node", port = local.node_port }
  } : {}

  outside_clients = {
    for pair in setproduct(var.allowed_cidrs, values(local.api_ports)) :
    "${pair[0]}:${pair[1]}" => { cidr = pair[0], port = pair[1] }
  }
}

resource "aws_security_group" "machine" {
  for_each    = local.machines
  name        = "${var.name}-${each.key}"
  description = "Cloak ${each.key}"
  vpc_id      = aws_vpc.this.id
}

resource "aws_vpc_security_group_ingress_rule" "outside" {
  for_each          = local.outside_clients
  security_group_id = aws_security_group.machine["gateway"].id
  cidr_ipv4         = each.value.cidr
  ip_protocol       = "tcp"
  from_port         = each.value.port
  to_port           = each.value.port
}

resource "aws_vpc_security_group_ingress_rule" "link" {
  for_each                     = local.links
  security_group_id            = aws_security_group.machine[each.value.to].id
  referenced_security_group_id = aws_security_group.machine[each.value.from].id
  ip_protocol                  = "tcp"
  from_port                    = each.value.port
  to_port                      = each.value.port
}

resource "aws_vpc_security_group_egress_rule" "link" {
  for_each                     = local.links
  security_group_id            = aws_security_group.machine[each.value.from].id
  referenced_security_group_id = aws_security_group.machine[each.value.to].id
  ip_protocol                  = "tcp"
  from_port                    = each.value.port
  to_port                      = each.value.port
}

resource "aws_vpc_security_group_egress_rule" "https" {
  for_each          = local.machines
  description       = "S3 and SSM"
  security_group_id = aws_security_group.machine[each.key].id
  cidr_ipv4         = "0.0.0.0/0"
  ip_protocol       = "tcp"
  from_port         = 443
  to_port           = 443
}
