package link

import (
	"context"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestAJobThatIsTooLargeForAQueueIsNotSubmittedInPart(t *testing.T) {
	j := &queueJob{size: maxQueueJob - 1}
	j.ended, j.end = context.WithCancelCause(t.Context())
	_, err := j.Write([]byte("a"))
	require.NoError(t, err)
	n, err := j.Write([]byte("b"))
	require.ErrorContains(t, err, "64 MiB at most")
	assert.Zero(t, n)
	require.Error(t, j.End())
	assert.False(t, j.isSubmitted)
}
