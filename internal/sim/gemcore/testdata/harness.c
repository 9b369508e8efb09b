/* Drives a PC/SC reader driver the way pcscd would.
 *
 * Usage: harness LIBRARY DEVICE PROTOCOL APDU...
 * Prints the ATR and then each response, one a line, in hex. */
#include <dlfcn.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/select.h>

typedef unsigned long dword;
typedef struct { dword protocol, length; } io_header;

enum { POWER_UP = 500, POWER_DOWN = 501, ICC_PRESENT = 615 };

/* The driver expects these two from the program that loads it. */
void log_msg(int priority, const char *format, ...) {
	va_list args;
	(void)priority;
	va_start(args, format);
	vfprintf(stderr, format, args);
	va_end(args);
	fputc('\n', stderr);
}

static void print_hex(FILE *out, const unsigned char *bytes, dword n) {
	for (dword i = 0; i < n; i++)
		fprintf(out, "%02X", bytes[i]);
	fputc('\n', out);
}

void log_xxd(int priority, const char *message, const unsigned char *bytes, int n) {
	(void)priority;
	fputs(message, stderr);
	print_hex(stderr, bytes, n);
}

/* The driver tries 38400 bps first, and waits a minute for each of several
 * answers before it tries 9600. This stands in for libc's, and waits 2 s. */
int select(int n, fd_set *readable, fd_set *writable, fd_set *failed, struct timeval *timeout) {
	struct timespec brief = {2, 0};
	(void)timeout;
	return pselect(n, readable, writable, failed, &brief, NULL);
}

static void *need(void *loaded) {
	if (!loaded) {
		fprintf(stderr, "%s\n", dlerror());
		exit(1);
	}
	return loaded;
}

static void expect(const char *step, long got, long want) {
	if (got != want) {
		fprintf(stderr, "%s returned %ld\n", step, got);
		exit(1);
	}
}

int main(int argc, char **argv) {
	if (argc < 4)
		return 2;
	void *library = need(dlopen(argv[1], RTLD_NOW));
	long (*create)(dword, char *) = need(dlsym(library, "IFDHCreateChannelByName"));
	long (*presence)(dword) = need(dlsym(library, "IFDHICCPresence"));
	long (*power)(dword, dword, unsigned char *, dword *) = need(dlsym(library, "IFDHPowerICC"));
	long (*transmit)(dword, io_header, unsigned char *, dword, unsigned char *, dword *, io_header *) =
		need(dlsym(library, "IFDHTransmitToICC"));

	unsigned char command[300], response[300];
	dword size = 33;
	expect("opening", create(0, argv[2]), 0);
	expect("presence", presence(0), ICC_PRESENT);
	expect("power up", power(0, POWER_UP, response, &size), 0);
	print_hex(stdout, response, size);

	for (int i = 4; i < argc; i++) {
		io_header header = {strtoul(argv[3], NULL, 10), 0}, returned = header;
		dword n = 0;
		while (n < sizeof command && argv[i][2 * n] && sscanf(argv[i] + 2 * n, "%2hhx", &command[n]) == 1)
			n++;
		size = sizeof response;
		expect("transmit", transmit(0, header, command, n, response, &size, &returned), 0);
		print_hex(stdout, response, size);
	}
	size = 33;
	expect("power down", power(0, POWER_DOWN, response, &size), 0);
	return 0;
}
