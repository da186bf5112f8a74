# What an adapter adds: one Redis server, through a Python adapter and through the `resp` driver.
# Run it from the root of the clone. It needs: sudo apt-get install redis-server python3
protocols: [adapted, direct]

systems:
  direct: &redis
    driver: resp
    start: [redis-server, --port, "{client_port}", --bind, "{bind}", --save, ""]
  adapted:
    <<: *redis
    driver: adapter
    files: [experiments/systems/redis_adapter.py]
    adapter: [redis_adapter.py, "{host}", "{client_port}"]
    ready: [redis-cli, -h, "{bind}", -p, "{client_port}", PING]

replicas: 1
workload: {rate: [1k, 20k], keys: 1k}
warmup: 1s
duration: 5s
