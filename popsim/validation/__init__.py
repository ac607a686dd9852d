"""Published findings, and the measurements that check popsim against them."""
