import signal

# A background job starts with SIGINT ignored, and one under nohup with SIGHUP. The programs that
# the tests send these to would inherit that. An idle handler does the same, and is not inherited.
for number in (signal.SIGINT, signal.SIGHUP):
    if signal.getsignal(number) is signal.SIG_IGN:
        signal.signal(number, lambda *_: None)
