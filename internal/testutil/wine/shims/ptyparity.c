/* A pseudo-terminal drops the parity bit from its settings, and Debian's C
 * library reports that as EINVAL after it has applied all the others. Preloaded
 * into Wine, this lets a Windows program ask for parity on a pseudo-terminal.
 * With $ONLY_9600 set, it stands for an adapter that refuses every higher rate. */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <errno.h>
#include <stdlib.h>
#include <termios.h>

int tcsetattr(int fd, int when, const struct termios *settings)
{
	if (getenv("ONLY_9600") && cfgetospeed(settings) > B9600) {
		errno = EINVAL;
		return -1;
	}
	int (*next)(int, int, const struct termios *) = dlsym(RTLD_NEXT, "tcsetattr");
	return next(fd, when, settings) == 0 || errno == EINVAL ? 0 : -1;
}
