"""`blockserve check`: does a model work on this machine?"""
