"""The names in pickles of modules that version 0.1 accelerated. Loading one accelerates the module anew."""

from mscn_fast.nn.dropin.methods import StandIn

ChainAdapter = CoinAdapter = SirenNetAdapter = StandIn
