# One small model for every rate, which starts as a working transform codec.
_target_: proxiqa.codecs.lite.Lite
