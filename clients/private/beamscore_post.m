function reply = beamscore_post(route, request)
%BEAMSCORE_POST Send the struct REQUEST to ROUTE as a .mat file, and load the reply.
%   Its fields url, api_key and timeout say where and how it goes. These are not
%   sent, nor is an option that is empty.

  link = struct('url', first_given(request.url, getenv('BEAMSCORE_URL'), 'http://127.0.0.1:8000'), ...
                'api_key', first_given(request.api_key, getenv('BEAMSCORE_API_KEY')), ...
                'timeout', first_given(request.timeout, 60));
  names = fieldnames(request);
  absent = setdiff(names(structfun(@isempty, request)), {'Y'});
  request = rmfield(request, union(absent, fieldnames(link)));
  request = structfun(@as_saved, request, 'UniformOutput', false);

  folder = private_folder();
  files = strcat({[folder filesep()]}, {'request.mat', 'reply.mat', 'settings.curl'});
  cleanup = onCleanup(@() remove(files, folder));
  save('-v6', files{1}, '-struct', 'request');
  write_settings(files, route, link);
  [failed, output] = run_on('curl -q --stderr - --silent --show-error --globoff --config', files{3});
  if failed
    error('beamscore:connection', ...
          'The call to %s failed; check that curl is installed and that beamscore serve runs there. %s', ...
          link.url, strtrim(strrep(output, 'status 000', '')));
  end
  status = regexp(output, 'status (\d+)', 'tokens', 'once');
  if ~strcmp(status{1}, '200')
    error('beamscore:refused', 'beamscore answered %s: %s', status{1}, reason(files{2}));
  end
  reply = load(files{2});
  if ~isempty(reply.warnings)
    warning('beamscore:doubt', '%s', reply.warnings);
  end
end

function folder = private_folder()
  % A new folder that only this user can enter, since a file in it will hold the key.
  folder = tempname();
  if isunix()
    failed = run_on('mkdir -m 700', folder);  % MATLAB has no umask, and its mkdir takes no mode.
  else
    failed = ~mkdir(folder);  % On Windows, tempdir is the user's own.
  end
  if failed
    error('beamscore:usage', 'Cannot make the folder %s; check that tempdir can be written.', folder);
  end
end

function [failed, output] = run_on(command, name)
  % No redirection, which tcsh spells differently. MATLAB's own libraries break the system's curl.
  setenv('BEAMSCORE_ARGUMENT', name);  % A shell expands a variable once, and not its text.
  if isunix()
    command = ['env -u LD_LIBRARY_PATH -u DYLD_LIBRARY_PATH ' command ' "$BEAMSCORE_ARGUMENT"'];
  else
    command = [command ' "%BEAMSCORE_ARGUMENT%"'];
  end
  [failed, output] = system(command);
end

function value = first_given(varargin)
  value = varargin{min([find(~cellfun(@isempty, varargin)), nargin])};
end

function value = as_saved(value)
  if isa(value, 'string')
    value = char(value);
  elseif isnumeric(value)
    value = full(value);
  elseif islogical(value)
    value = double(value);
  end
end

function write_settings(files, route, link)
  % Everything goes to curl in a file, so that no shell reads the URL or the key.
  settings = {
    'url', [regexprep(link.url, '/+$', '') route]
    'data-binary', ['@' files{1}]
    'output', files{2}
    'header', 'Content-Type: application/x-matlab-data'
    'header', 'Expect:'
    'max-time', sprintf('%g', link.timeout)
    'write-out', 'status %{http_code}'
  };
  if ~isempty(regexpi(link.url, '^(\w+://)?(localhost|127(\.\d+){3}|\[::1\]|0\.0\.0\.0)([:/]|$)', 'once'))
    settings(end + 1, :) = {'noproxy', '*'};  % Or http_proxy would get the call, and the key.
  end
  if ~isempty(link.api_key)
    settings(end + 1, :) = {'header', ['Authorization: Bearer ' strtrim(link.api_key)]};
  end
  if any(double([settings{:, 2}]) < 32)
    error('beamscore:usage', 'The URL, the API key and the name of tempdir must each be one line of text.');
  end
  file = fopen(files{3}, 'w');
  for i = 1:size(settings, 1)
    fprintf(file, '%s = "%s"\n', settings{i, 1}, strrep(strrep(settings{i, 2}, '\', '\\'), '"', '\"'));
  end
  fclose(file);
end

function text = reason(file)
  text = '';
  try
    text = fileread(file);
    body = jsondecode(text);
    text = body.detail;
  catch
    % Not the service's JSON: a proxy's page is shown as it is.
  end
end

function remove(files, folder)
  for i = 1:numel(files)
    if exist('OCTAVE_VERSION', 'builtin')
      [~, ~] = unlink(files{i});  % Octave's delete reads brackets in a path as a pattern.
    elseif exist(files{i}, 'file')
      delete(files{i});
    end
  end
  [~, ~] = rmdir(folder);
end
