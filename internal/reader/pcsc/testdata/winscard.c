// A stand-in for winscard.dll, whose own version in Wine does nothing. It has the
// types of Wine's Windows headers, and hands each call to libpcsclite. So it
// tests how the gateway calls Windows, and not how Windows behaves.
#include <dlfcn.h>
#include <string.h>
#include <windows.h>
#include <winscard.h>

typedef unsigned long ulong; // pcsc-lite's DWORD

// pcsc-lite's functions have the same names as these, so they are looked up.
#define LITE(name) ((long (*)())dlsym(dlopen("libpcsclite.so.1", RTLD_NOW | RTLD_LOCAL | RTLD_DEEPBIND), #name))

// Handles get high bits, so that a caller that cuts them to 32 is found out.
#define TO_WINDOWS(handle) ((ULONG_PTR)(handle) | (ULONG_PTR)0xCD << 56)
#define TO_LITE(handle) ((handle) >> 56 == 0xCD ? (long)((handle) << 8 >> 8) : 0L)

enum { max_name = 128, max_names = 4096, lite_max_atr = 33 };

static const char *narrow(LPCWSTR wide, char name[max_name])
{
	return WideCharToMultiByte(CP_UTF8, 0, wide, -1, name, max_name, NULL, NULL) ? name : "";
}

static LONG widen(const char *names, ulong size, WCHAR *wide, DWORD *room)
{
	*room = MultiByteToWideChar(CP_UTF8, 0, names, size, wide, *room);
	return *room ? SCARD_S_SUCCESS : SCARD_E_INSUFFICIENT_BUFFER;
}

LONG WINAPI SCardEstablishContext(DWORD scope, LPCVOID reserved1, LPCVOID reserved2, LPSCARDCONTEXT context)
{
	long handle = 0;
	LONG result = LITE(SCardEstablishContext)((ulong)scope, reserved1, reserved2, &handle);
	*context = TO_WINDOWS(handle);
	return result;
}

LONG WINAPI SCardReleaseContext(SCARDCONTEXT context)
{
	return LITE(SCardReleaseContext)(TO_LITE(context));
}

LONG WINAPI SCardListReadersW(SCARDCONTEXT context, const WCHAR *groups, WCHAR *readers, DWORD *room)
{
	char names[max_names];
	ulong size = sizeof names;
	LONG result = LITE(SCardListReaders)(TO_LITE(context), NULL, names, &size);
	return result ? result : widen(names, size, readers, room);
}

LONG WINAPI SCardGetStatusChangeW(SCARDCONTEXT context, DWORD timeout, LPSCARD_READERSTATEW state, DWORD count)
{
	char name[max_name];
	struct {
		const char *name;
		void *user;
		ulong current, event, atr_size;
		BYTE atr[lite_max_atr];
	} lite = {narrow(state->szReader, name), NULL, state->dwCurrentState};
	if (count != 1)
		return SCARD_E_INVALID_PARAMETER;
	LONG result = LITE(SCardGetStatusChange)(TO_LITE(context), (ulong)timeout, &lite, 1UL);
	state->dwEventState = lite.event;
	state->cbAtr = lite.atr_size;
	memset(state->rgbAtr, 0, sizeof state->rgbAtr);
	memcpy(state->rgbAtr, lite.atr, sizeof lite.atr);
	return result;
}

LONG WINAPI SCardConnectW(SCARDCONTEXT context, LPCWSTR reader, DWORD share, DWORD protocols, LPSCARDHANDLE card, LPDWORD active)
{
	char name[max_name];
	long handle = 0;
	ulong protocol = 0;
	LONG result = LITE(SCardConnect)(TO_LITE(context), narrow(reader, name), (ulong)share, (ulong)protocols, &handle, &protocol);
	*card = TO_WINDOWS(handle);
	*active = protocol;
	return result;
}

LONG WINAPI SCardReconnect(SCARDHANDLE card, DWORD share, DWORD protocols, DWORD action, LPDWORD active)
{
	ulong protocol = 0;
	LONG result = LITE(SCardReconnect)(TO_LITE(card), (ulong)share, (ulong)protocols, (ulong)action, &protocol);
	*active = protocol;
	return result;
}

LONG WINAPI SCardBeginTransaction(SCARDHANDLE card)
{
	return LITE(SCardBeginTransaction)(TO_LITE(card));
}

LONG WINAPI SCardEndTransaction(SCARDHANDLE card, DWORD action)
{
	return LITE(SCardEndTransaction)(TO_LITE(card), (ulong)action);
}

LONG WINAPI SCardStatusW(SCARDHANDLE card, LPWSTR reader, LPDWORD room, LPDWORD state, LPDWORD active, LPBYTE atr, LPDWORD atr_room)
{
	char name[max_name];
	ulong size = sizeof name, flags = 0, protocol = 0, atr_size = *atr_room;
	LONG result = LITE(SCardStatus)(TO_LITE(card), name, &size, &flags, &protocol, atr, &atr_size);
	*state = 6; // SCARD_SPECIFIC, which Wine's headers lack
	*active = protocol;
	*atr_room = atr_size;
	return result ? result : widen(name, size, reader, room);
}

LONG WINAPI SCardTransmit(SCARDHANDLE card, LPCSCARD_IO_REQUEST send, LPCBYTE command, DWORD command_size,
	LPSCARD_IO_REQUEST receive, LPBYTE response, LPDWORD room)
{
	ulong request[2] = {send->dwProtocol, sizeof request}, size = *room;
	if (send->cbPciLength != sizeof *send)
		return SCARD_E_INVALID_PARAMETER;
	LONG result = LITE(SCardTransmit)(TO_LITE(card), request, command, (ulong)command_size, NULL, response, &size);
	*room = size;
	return result;
}

LONG WINAPI SCardDisconnect(SCARDHANDLE card, DWORD action)
{
	return LITE(SCardDisconnect)(TO_LITE(card), (ulong)action);
}
