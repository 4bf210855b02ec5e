"""The overlay's maths: segments, codewords, links and routing. Pure, and exact on integers."""
