"""Links over ZeroMQ.

`local` joins one machine's processes over ipc. The rest is for tcp, from the bottom up:

    addresses, security   where a process listens, and the run's key
    sockets               connections that ZeroMQ watches and makes again
    packets, stream       bytes that arrive once and in order, though connections lose packets
    switchboard           a thread that moves packets, directly or through the coordinator
    link, status          messages on those streams, and what the user is told about them
    rendezvous            how workers join
"""
