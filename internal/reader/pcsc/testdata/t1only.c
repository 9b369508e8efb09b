// A reader driver that refuses T=0, as libccid does for an ACR122U. pcscd finds
// every other function in vpcd's driver, which this library is linked against.
#include <stdio.h>

enum { protocol_t0 = 1, success = 0, not_supported = 606 };

long IFDHSetProtocolParameters(unsigned long lun, unsigned long protocol, unsigned char flags,
	unsigned char pts1, unsigned char pts2, unsigned char pts3)
{
	if (protocol != protocol_t0)
		return success;
	fputs("the driver refuses T=0\n", stderr);
	return not_supported;
}
