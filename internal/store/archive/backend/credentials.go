package backend

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/minio/minio-go/v7/pkg/credentials"

	"gopkg.in/ini.v1"

	"afterlook/formats/control"
)

var errNoCredentials = errors.New("no S3 credentials were found; set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, " +
	"or AWS_PROFILE, or use this machine's role with --instance-credentials")

// findCredentials takes the first source that the user has set up, or fails with errNoCredentials.
// The library's own chain hides why a source failed, and would go on to act under the next one's name.
func findCredentials(conf control.Archive) (*credentials.Credentials, error) {
	env := credentials.NewEnvAWS()
	if keys, _ := env.GetWithContext(nil); keys.AccessKeyID != "" && keys.SecretAccessKey != "" {
		return env, nil
	} else if keys.AccessKeyID != "" || keys.SecretAccessKey != "" {
		return nil, errors.New("only one of AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY is set; export both")
	}
	file := credentials.NewFileAWSCredentials("", "")
	keys, err := file.GetWithContext(nil)
	switch profile := os.Getenv("AWS_PROFILE"); {
	case err == nil && keys.AccessKeyID != "":
		return file, nil
	case err != nil && profile != "":
		return nil, fmt.Errorf("AWS_PROFILE=%s: %w; check ~/.aws/credentials and ~/.aws/config", profile, err)
	case profile != "" && assumesRole(profile):
		return nil, fmt.Errorf("AWS_PROFILE=%s %s", profile, roleAdvice(profile))
	case profile != "":
		return nil, fmt.Errorf("AWS_PROFILE=%s yields no keys; give it aws_access_key_id and aws_secret_access_key, or a credential_process", profile)
	case conf.InstanceCredentials:
		return credentials.New(&role{}), nil
	case assumesRole("default"):
		return nil, fmt.Errorf("the default AWS profile %s", roleAdvice("default"))
	case err != nil && !errors.Is(err, fs.ErrNotExist):
		return nil, fmt.Errorf("%w\nthe default profile: %s", errNoCredentials, err.Error())
	}
	return nil, errNoCredentials
}

// assumesRole reports whether a profile has a role_arn, which the library passes over.
func assumesRole(profile string) bool {
	home, _ := os.UserHomeDir() // without one, neither file is found
	files, err := ini.LooseLoad(cmp.Or(os.Getenv("AWS_CONFIG_FILE"), filepath.Join(home, ".aws", "config")),
		cmp.Or(os.Getenv("AWS_SHARED_CREDENTIALS_FILE"), filepath.Join(home, ".aws", "credentials")))
	return err == nil && (files.Section(profile).HasKey("role_arn") || files.Section("profile "+profile).HasKey("role_arn"))
}

func roleAdvice(profile string) string {
	return "yields no keys: it has a role_arn, and Afterlook does not assume roles; use another profile, with\n" +
		"credential_process = aws configure export-credentials --format process --profile " + profile
}

// role asks the machine's or container's metadata service.
type role struct{ credentials.IAM }

func (r *role) RetrieveWithCredContext(cc *credentials.CredContext) (credentials.Value, error) {
	keys, err := r.IAM.RetrieveWithCredContext(cc)
	if err != nil {
		// Not wrapped, so that a missing token file cannot pass for a missing object.
		err = fmt.Errorf("this machine's role gave no S3 credentials: %s; attach a role, or set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY", err.Error())
	}
	return keys, err
}
