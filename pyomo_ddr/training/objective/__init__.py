"""The objective V: its two terms, and the certificate of how near some weights are to its minimum."""
