"""Triton kernels that denoise a batch whose requests are all in different states.

They serve section 2.5 of the BlockServe paper, "Mixed-state memory management". The requests of a
batch have prompts of different lengths and are at different blocks, so no single slice of a tensor
holds every current block. The paper reaches each block through gather and scatter indices. These
kernels take such indices, and run in this order in a forward pass:

`write_kv` (kv_write.py), once for each layer
    The gather-scatter KV update of the dual cache. It overwrites the keys and values of the
    positions that the pass computes, and leaves the rest of each sequence's KV as it is.

`propose` (propose.py), once for each chunk of logits
    The first half of parallel decoding. One sweep over a mask's logits gives a *proposal*: a token
    for that mask, and the model's confidence in it.

`transfer` (transfer.py), once
    The second half, and the scatter back into the blocks. Each sequence's own unmasking rule picks
    the proposals that replace their masks, so the sequences need not be at the same step.

The section's other mechanism, logical positional alignment, needs no kernel. The paper pads its
sequences on the left and derives their positions from the attention mask. vLLM packs them without
padding, and each token brings its position.

reference.py has a PyTorch function with the same name and arguments for each kernel. It is the
kernel's specification, and it is what a CPU runs. selection.py compares each kernel with its
reference at start-up. codes.py has the constants that both share with their callers.

A block of the KV cache is called a *page* here, since a *block* is what the model denoises.
Only `block_table` keeps vLLM's name.
"""
