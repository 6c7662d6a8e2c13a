# Ballé, Laparra and Simoncelli 2017.
_target_: proxiqa.codecs.balle.Bls
channels: 192
