# Proves that an AWS account can run racs, for a few cents: one small host in each of the paper's
# regions, a calm run, and one under the paper's attack. It fits a quota of 5 vCPUs and the Free plan.
# Its figures say little about the protocols.
name: ec2-account
testbed: ec2
protocols: [racs]
regions: [tokyo, sydney, seoul, osaka, singapore]
workload: {rate: 1k}
warmup: 2s
duration: 10s
drain: 10s
cases:
  calm: {}
  attack:
    faults: [{kind: delay, delay: 500ms, target: random-minority, epoch: 5s}]
ec2: {instance_type: t3.small, colocate: true, max_cost: 0.5}
