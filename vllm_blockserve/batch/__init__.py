"""`blockserve batch`: runs a file in OpenAI's batch format, and resumes after any interruption.

arguments     the command line
command       the steps of a job, and its exit status
json_lines    reads the input's JSON values, one at a time
input_file    turns each value into a request, or says what is wrong with it
results       the format of an output line
output_file   locks the output, reads what it holds, and appends to it
resume        compares the output with the input, to find what is left to do
server_args   turns `--engine-args` into the flags of `vllm serve`
server        vLLM's API server, in this process and without a socket
job           keeps a window of requests in the engine
progress      the progress bar and the summary
watchdog      ends the engine if this process is killed
"""
