package config

import (
	"os"
	"regexp"
	"strings"
)

// Kubernetes describes each service to a container in variables that start with
// the service's name, and Docker does so for each link. One that is called scardgw
// or scardgw-metrics thus shares the prefix of the settings.
var (
	serviceVariable = regexp.MustCompile(`_SERVICE_(HOST|PORT(_\w+)?)$|_PORT_\d+_(TCP|UDP|SCTP)(_ADDR|_PROTO|(_PORT)?(_START|_END)?)$`)
	serviceURL      = regexp.MustCompile(`^(tcp|udp|sctp)://`)
	dockerLink      = regexp.MustCompile(`^/[^/]+/([^/]+)$`) // the container's name, and the link's
)

// isFromContainerPlatform reports whether Kubernetes or Docker set the variable.
// Where a user could mean its name for a setting, the value decides.
func isFromContainerPlatform(name string) bool {
	isLink := func(prefix string) bool {
		match := dockerLink.FindStringSubmatch(os.Getenv(prefix + "_NAME"))
		return match != nil && strings.ToUpper(strings.ReplaceAll(match[1], "-", "_")) == prefix
	}
	// A link also copies each variable of the other container.
	if prefix, _, isCopy := strings.Cut(name, "_ENV_"); isCopy && isLink(prefix) {
		return true
	}
	if prefix, isName := strings.CutSuffix(name, "_NAME"); isName && isLink(prefix) {
		return true
	}
	isURL := strings.HasSuffix(name, "_PORT") && serviceURL.MatchString(os.Getenv(name))
	return isURL || serviceVariable.MatchString(name)
}
