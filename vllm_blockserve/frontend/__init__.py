"""BlockServe's additions to vLLM's frontend: the API server, `LLM` and `AsyncLLM`.

A request meets the modules in this order. Offline, it begins at `entry_points`.

    middleware        limits the body's size, and opens the `APICall`
    routes            patches each HTTP handler, and calls `http_validation`
    entry_points      patches the places where a request enters an engine
    validation        checks the request as it was sent
    preprocessing     adapts the request that vLLM has built, and calls `mode_validation`
    extra_outputs     adds `decode_order` and `open_block` to the outputs

Every patch leaves the requests of other models as they are.
"""
