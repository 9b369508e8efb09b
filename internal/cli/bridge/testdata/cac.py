"""libcacard's Common Access Card, with the certificates of an NSS database.

Each line of input is "reset" or a command in hex. Each line of output is the ATR or
the response in hex.
"""
import ctypes
import sys

lib = ctypes.CDLL("libcacard.so.0")
lib.vcard_emul_options.restype = ctypes.c_void_p
lib.vreader_get_reader_by_name.restype = ctypes.c_void_p

options = f'db="sql:{sys.argv[1]}" use_hw=no soft=(,Test,CAC,,cert1,cert2,cert3)'
if lib.vcard_emul_init(ctypes.c_void_p(lib.vcard_emul_options(options.encode()))):
    sys.exit("libcacard cannot open the database")
reader = ctypes.c_void_p(lib.vreader_get_reader_by_name(b"Test"))

for line in sys.stdin:
    answer = ctypes.create_string_buffer(0x10002)
    size = ctypes.c_int(len(answer))
    if line.strip() == "reset":
        lib.vreader_power_off(reader)
        failure = lib.vreader_power_on(reader, answer, ctypes.byref(size))
    else:
        command = bytes.fromhex(line)
        failure = lib.vreader_xfr_bytes(reader, command, len(command), answer, ctypes.byref(size))
    if failure:
        sys.exit(f"libcacard failed with {failure}")
    print(answer.raw[: size.value].hex(), flush=True)
