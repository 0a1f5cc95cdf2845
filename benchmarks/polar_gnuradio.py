"""GNU Radio's list decoder for benchmarks/polar.py, run by the Python that GNU Radio is installed for.

Usage: polar_gnuradio.py PROBLEM.npz. Prints the CPU seconds for each codeword, and the frame error rate.
"""

import sys
import time

import numpy as np
from gnuradio import blocks, fec, gr


def main(path: str) -> None:
    problem = np.load(path)
    llrs, expected, frozen = problem["llrs"], problem["information"], problem["frozen"].tolist()
    count, length = llrs.shape
    # GNU Radio sends a codeword in bit-reversed order, and takes positive to mean bit 1.
    reversed_order = np.arange(length).reshape([2] * (length.bit_length() - 1)).T.ravel()
    source = blocks.vector_source_f((-llrs[:, reversed_order]).ravel().tolist())
    settings = int(problem["list_size"]), length, length - len(frozen), frozen, [0] * len(frozen)
    decoder = fec.decoder(fec.polar_decoder_sc_list.make(*settings), gr.sizeof_float, gr.sizeof_char)
    sink = blocks.vector_sink_b()
    graph = gr.top_block()
    graph.connect(source, decoder, sink)

    start = time.process_time()
    graph.run()
    seconds = time.process_time() - start
    print(seconds / count, (np.reshape(sink.data(), expected.shape) != expected).any(axis=1).mean())


if __name__ == "__main__":
    main(sys.argv[1])
