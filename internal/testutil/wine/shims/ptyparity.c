/* A pseudo-terminal drops the parity bit from its settings, and Debian's C
 * library reports that as EINVAL after it has applied all the others. Preloaded
 * into Wine, this lets a Windows program ask for parity on a pseudo-terminal.
 * It also stands for an adapter that cannot do the rate in $REFUSED_SPEED. */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <errno.h>
#include <stdlib.h>
#include <termios.h>

int tcsetattr(int fd, int when, const struct termios *settings)
{
	const char *refused = getenv("REFUSED_SPEED");
	if (refused && cfgetospeed(settings) == (speed_t)atoi(refused)) {
		errno = EINVAL;
		return -1;
	}
	int (*next)(int, int, const struct termios *) = dlsym(RTLD_NEXT, "tcsetattr");
	return next(fd, when, settings) == 0 || errno == EINVAL ? 0 : -1;
}
