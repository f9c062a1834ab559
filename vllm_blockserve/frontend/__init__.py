"""BlockServe's additions to vLLM's frontend: the API server, `LLM` and `AsyncLLM`.

A request meets the modules in this order. Offline, it begins at `entry_points`.

    middleware        limits the body's size, and opens the `APICall`
    large_bodies      bounds the work of validating and tokenizing it
    routes            patches each HTTP handler, and calls `http_validation`
    many_prompts      keeps the handlers' loops over prompts from holding the event loop
    entry_points      patches the places where a request enters an engine
    prepared_prompt   runs the next three for all of a call's prompts, in a thread
    shared_params     builds each request, and checks the parameters that prompts share once
    validation        checks the request as it was sent
    preprocessing     adapts the request that vLLM has built, and calls `mode_validation`
    failed_prompt     adds the index of a rejected prompt to the error
    choices           starts the call's choices, a group at a time
    extra_outputs     adds `decode_order` and `open_block` to the outputs
    stream_parsing    feeds the reasoning and tool parsers one token at a time

Every patch leaves the requests of other models as they are.
"""
