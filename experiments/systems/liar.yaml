# A store that lies once in 10,000 commands, in a different way in each run. All but the first run
# must end in a violation. Run it from the root of the clone; it needs python3.
name: liar
protocols: [liar]

systems:
  liar:
    driver: resp
    files: [experiments/systems/liar.py]
    start: [liar.py, --lie, "{lie}", --every, "10000", --replica, "{replica}", --data, "{data}",
            --bind, "{bind}", --ports, "{client_port}", "{peer_port}", --, "{each_peer}"]
    vars: {lie: none}

replicas: 3
durability: disk
workload: {rate: 4k, keys: 20k, reads: 50%, cas: 25%}
warmup: 0s
duration: 8s

sweep:
  systems.liar.vars.lie: [none, lose, forget, stale, invent, refuse, swap, deny]
